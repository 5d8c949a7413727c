"""The paper's controller and the shields."""
