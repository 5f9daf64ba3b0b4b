"""What the commands accept. Declarations only, so that `--help` imports nothing heavy."""
