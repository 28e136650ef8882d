"""What all packages share: checks of arguments, arrays and devices, records, and messages."""
