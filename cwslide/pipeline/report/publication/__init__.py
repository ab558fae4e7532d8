"""What a paper needs of a run: figures as PDFs, the table of outliers, and the statement of the set-up."""
