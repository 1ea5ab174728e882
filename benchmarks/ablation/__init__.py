"""What each device, stage and constant of the default posterior is worth."""
