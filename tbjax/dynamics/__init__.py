"""How people move: between compartments (models), between places (spaces), in time (steppers)."""
