"""What a fit of several outcomes answers, beyond what each outcome does."""
