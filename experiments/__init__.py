"""What composes or studies the stages. No stage imports from here."""
