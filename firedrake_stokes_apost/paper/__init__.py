"""The experiments of Dong, Wang and Zhao, rerun and set against what they report."""
