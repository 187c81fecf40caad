"""Follow a cheap strategy for as long as the bill stays within a bound set by a safe one."""
