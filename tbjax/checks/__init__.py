"""Evidence that an answer is right: the adjoint audit, and the report on optimality."""
