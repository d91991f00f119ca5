"""What depends on the insides of other libraries: their wrappers, models and launchers."""
