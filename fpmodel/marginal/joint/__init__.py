"""Several outcomes' likelihood with the effects integrated out, its maximum and its errors."""
