"""Each command's flags. They import nothing heavy, so that --help is instant."""
