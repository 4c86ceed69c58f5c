"""wpme, and what all Wiener models share. They follow wear, the negated health, so a positive drift means ageing."""
