//! A vhost-user helper that runs under `ebb run` shares a VM's memory while the VM is paged.

mod virtiofs;
