"""What follows the number: how the event happens, and what changes it."""
