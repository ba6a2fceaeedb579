"""What keeps MPI ranks in step: reductions, distributed arrays, shared failures and progress reports."""
