"""What Paceline would have done with the requests in another balancer's log."""
