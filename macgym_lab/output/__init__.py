"""Where results go: tables, the terminal and folders."""
