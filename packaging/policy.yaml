# Which connections longhaul takes, and how it sends them. All others go direct.
# Edits apply when the file is saved; try them first with `longhaul check FILE`.
#
# The prefixes below are reserved for documentation, so as shipped this matches nothing.
version: 1
routes:
  - name: other-site
    # The far end, whichever end connects.
    remote: [203.0.113.0/24, "2001:db8::/32"]
    # Shared by all the route's flows. Set it just under what the path carries.
    # max_rate: 800Mbit

  # A bypass leaves its connections to the kernel, whatever they carry.
  # Remove this route to speed up scp and rsync.
  - name: ssh
    remote: [203.0.113.0/24, "2001:db8::/32"]
    ports: [22]
    bypass: true
