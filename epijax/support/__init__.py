"""What every layer uses: errors, messages, tables for display, atomic files and threads."""
