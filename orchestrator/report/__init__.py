"""The pictures of a run, the page that shows them, and the workbook of its tables."""
