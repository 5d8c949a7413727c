"""A batch of roads: their state, step, truth, sensing and adjoint. It knows no Gymnasium."""
