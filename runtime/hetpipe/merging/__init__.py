"""What happens to a wave's steps on their way to the servers, as pure functions of tensors.

A worker first reshapes them (`isotropic`) but for their weight `decay`, and then rounds them (`codec`).
"""
