"""What the networks that forecast by feeding back their own output share."""
