"""What a scan will be able to tell, worked out before its beam time is spent."""
