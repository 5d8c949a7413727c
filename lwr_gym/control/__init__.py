"""The paper's controller, and the meters and ways that controllers work with."""
