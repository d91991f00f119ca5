"""What each command does. `macgym_lab.cli` imports one only when it runs."""
