"""The dense matrices that ``srpca complete`` fills: tables, arrays and images."""
