"""What each procedure does and must show, judged from packets and audio alone."""
