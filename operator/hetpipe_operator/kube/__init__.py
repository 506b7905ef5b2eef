"""What any operator needs: requests, watches, a Lease and a work queue. Nothing here knows about jobs."""
