"""Tables with a date, a week or a day in each row."""
