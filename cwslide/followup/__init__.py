"""The coherent stage: maximisation, amplitudes, vetoes and the final threshold."""
