"""What does one step do? The draw, `PrivateStep`, its statistics, the check before training, and their assembly."""
