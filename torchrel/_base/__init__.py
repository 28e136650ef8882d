"""What all packages share: checks of arguments, devices, frozen states and statuses."""
