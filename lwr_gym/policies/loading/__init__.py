"""From a name or an object of the user's to a recipe, and from a recipe to a policy for an env."""
