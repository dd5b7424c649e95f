//! The commands and their flags. Operators' scripts depend on these names.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use ebb_protocol::plugin::Terms;
use ebb_protocol::{BalloonMode, Class, DedupGroup, Doubt, IdleTime, Percent, Qos, Size, VmName};

use crate::advise::AdviseArgs;
use crate::attach::AttachArgs;
use crate::dependents::DependentsArgs;
use crate::disk::DiskArgs;
use crate::doctor::DoctorArgs;
use crate::libvirt::LibvirtArgs;
use crate::serve::ServeArgs;
use crate::simulate::SimulateArgs;
use crate::tier::TierCommand;

/// Runs VMs that need more RAM than the host has
#[derive(Debug, Parser)]
#[command(name = "ebb", version)]
pub struct Cli {
    /// The daemon's socket
    #[arg(long, global = true, env = "EBB_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Boot a real guest under a limit and show it paging
    Demo,
    /// Run the daemon
    Serve(Box<ServeArgs>),
    /// Run a VMM with its guest's RAM paged
    Run(RunArgs),
    /// Page a VM that is already running
    Attach(AttachArgs),
    /// Have a libvirt domain run under Ebb from its next start
    Libvirt(LibvirtArgs),
    /// Add a vhost-user-blk swap disk, for any stock VMM
    Disk(DiskArgs),
    /// Show the VMs and the tiers
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Exit with status 1 if any problem is listed
        #[arg(long)]
        check: bool,
    },
    /// Say how much RAM each VM needs, how many more fit, and what to change
    Advise(AdviseArgs),
    /// Watch the VMs, the tiers and a heat map of one VM's memory
    Top,
    /// Check this host, its VMMs and its swap devices, and say what to fix
    Doctor(DoctorArgs),
    /// Change a VM's QoS
    Set {
        /// The VM
        name: VmName,
        #[command(flatten)]
        qos: QosArgs,
    },
    /// Evict a VM's pages now, and return when that is done
    Reclaim {
        /// The VM
        name: VmName,
        /// How much [default: all]
        size: Option<Size>,
    },
    /// Bring an idle VM's working set back, and return when that is done
    Warm {
        /// The VM
        name: VmName,
    },
    /// Bring every page of a VM back and stop evicting, and return when that is done
    Hold {
        /// The VM
        name: VmName,
        /// Go ahead even if the host seems to lack the RAM
        #[arg(long)]
        force: bool,
    },
    /// Undo `hold`
    Release {
        /// The VM
        name: VmName,
    },
    /// Bring every page of a VM back and let the VM go, or remove a swap disk
    Detach {
        /// The VM
        name: VmName,
        /// Go ahead even if the host seems to lack the RAM; a swap disk that is in use still stays
        #[arg(long)]
        force: bool,
    },
    /// Add and drain tiers while guests run
    #[command(subcommand)]
    Tier(TierCommand),
    /// Print a VM's faults and sampled touches, for `simulate --trace`
    Trace {
        /// The VM
        name: VmName,
        /// For how long
        #[arg(long, default_value_t = 10)]
        seconds: u32,
    },
    /// Run the paging policy on a simulated host
    Simulate(SimulateArgs),
    /// List the VMs that depend on the daemon, whether or not it runs
    Dependents(DependentsArgs),
    /// Write man pages and shell completions into a folder that stands for /usr/share
    #[command(hide = true)]
    Manuals { share: PathBuf },
    /// Keep the private daemon of `run` alive until standard input ends
    #[command(hide = true)]
    Supervise {
        folder: PathBuf,
        #[arg(last = true)]
        serve_flags: Vec<String>,
    },
    /// Speak to the daemon for the vhost-user helper on standard input
    #[command(hide = true)]
    Assist,
    /// Page a VMM from outside
    #[command(hide = true, name = ebb_agent::COMMAND)]
    Agent { job: String },
}

#[derive(Debug, Args)]
pub struct RunArgs {
    /// What to call the VM [default: QEMU's -name, or the program's name]
    #[arg(long)]
    pub name: Option<VmName>,
    #[command(flatten)]
    pub qos: QosArgs,
    /// Refuse the VM if the host has no room for what it needs
    #[arg(long, help_heading = None)]
    pub if_it_fits: bool,
    /// The program is no VMM but a vhost-user helper, as virtiofsd is known to be
    #[arg(long, conflicts_with_all = ["name", "if_it_fits", "QosArgs"])]
    pub helper: bool,
    /// Page the VMM from outside, with no plug-in, as is done for cloud-hypervisor
    #[arg(long, conflicts_with = "helper")]
    pub outside: bool,
    /// The VMM and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "VMM")]
    pub vmm: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "QoS")]
pub struct QosArgs {
    /// lc (latency-critical) gives memory last and be (best-effort, the default) first
    #[arg(long, value_name = "lc|be")]
    class: Option<Class>,
    /// The most to keep resident, such as 512M or 25%, or none
    #[arg(long, value_name = "SIZE", value_parser = Qos::parse_limit)]
    limit: Option<Size>,
    /// What is never reclaimed
    #[arg(long, value_name = "SIZE")]
    min: Option<Size>,
    /// The VM's share of memory within its class, from 1 to 10000 (100 by default)
    #[arg(long, value_name = "N", value_parser = Qos::parse_weight)]
    weight: Option<u32>,
    /// The most run time to lose to faults, or none
    #[arg(long, value_name = "PERCENT", value_parser = Qos::parse_max_stall)]
    max_stall: Option<Percent>,
    /// Share equal stored pages with the user's other VMs in this group, or none (the default)
    #[arg(long, value_name = "GROUP")]
    dedup: Option<DedupGroup>,
    /// Evict the VM once it has been idle for this long, even with RAM to spare, or never (the default)
    #[arg(long, value_name = "TIME")]
    reclaim_idle: Option<IdleTime>,
    /// With auto, ask the guest for its cache through its balloon before storing it (off by default)
    #[arg(long, value_name = "off|auto")]
    pub balloon: Option<BalloonMode>,
}

impl QosArgs {
    /// What a [`Qos`] does not hold of them.
    pub fn terms(self) -> Terms {
        let mut terms = Terms::default();
        terms.balloon = self.balloon;
        terms
    }
}

pub fn warn(doubt: Doubt) {
    eprintln!("ebb: {doubt}");
}

impl Command {
    /// What it was given that looks like a mistake.
    pub fn doubts(&self) -> Vec<Doubt> {
        let of_vm = |name: Option<&VmName>, qos: &QosArgs| {
            let name = name.and_then(|name| Doubt::of_name(name.as_str(), "--name"));
            let settings = Doubt::of_qos(&Qos::from(*qos), |key| format!("--{key}"));
            name.into_iter().chain(settings).collect()
        };
        match self {
            Self::Run(RunArgs { name, qos, .. }) | Self::Attach(AttachArgs { name, qos, .. }) => {
                of_vm(name.as_ref(), qos)
            }
            Self::Set { qos, .. } | Self::Libvirt(LibvirtArgs { qos, .. }) => of_vm(None, qos),
            Self::Disk(DiskArgs { name, .. }) => {
                Vec::from_iter(Doubt::of_name(name.as_str(), "--name"))
            }
            Self::Reclaim {
                size: Some(size), ..
            } => Vec::from_iter(Doubt::of_size(*size, "the size to reclaim")),
            _ => Vec::new(),
        }
    }
}

impl From<QosArgs> for Qos {
    fn from(args: QosArgs) -> Self {
        Self {
            class: args.class,
            limit: args.limit,
            min: args.min,
            weight: args.weight,
            max_stall: args.max_stall,
            dedup: args.dedup,
            reclaim_idle: args.reclaim_idle,
        }
    }
}
