"""Many runs as one resumable job: sweeps and curves."""
