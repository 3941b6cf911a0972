"""What every layer may use: files, text, tables and progress bars."""
