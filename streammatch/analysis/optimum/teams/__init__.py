"""The optimum of a team pool: a set partition, exact for a small log and searched for otherwise."""
