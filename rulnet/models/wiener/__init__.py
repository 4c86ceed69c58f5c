"""What the Wiener models share. All of it follows wear, the negated health, so a positive drift means ageing."""
