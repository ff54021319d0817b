"""What a network remembers of earlier solves, and how chains and loops go on from that."""
