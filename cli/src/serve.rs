//! `ebb serve`: turns flags and the configuration file into the daemon's configuration.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, CommandFactory, Parser, ValueEnum};
use ebb_backend::{
    BalloonRules, Codec, Config, DiskConfig, HostMemory, Logging, RemoteUrl, Rules, Settings,
    Tuning, probe,
};
use ebb_policy::Tier;
use ebb_policy::log::{Cleaning, Discards};
use ebb_policy::migration::TierPrefetch;
use ebb_policy::packing::Packing;
use ebb_policy::replacement::Kind;
use ebb_protocol::{Size, format_bytes, quote};

use crate::args::{Cli, Command, warn};
use crate::config::ConfigFile;
use crate::config::text::printable;
use crate::last_good::LastGood;
use crate::paths;

const LEAST_RAM_BYTES: u64 = 8 << 20;

/// A busy disk may take seconds, and that must cost no guest.
const LEAST_READ_DEADLINE: Duration = Duration::from_secs(5);

#[derive(Debug, Args)]
pub struct ServeArgs {
    /// A TOML file with a key for each of these flags, which win, and rules for VMs; SIGHUP reloads it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the flags and the file, print the main settings, and exit
    #[arg(long)]
    check: bool,
    /// Where page maps and the pool outlive the daemon, on tmpfs [default: under /dev/shm]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The budget for all guests' resident pages and the pool, such as 64G or 80%
    #[arg(long, value_name = "SIZE", value_parser = budget)]
    ram: Option<Size>,
    /// The most RAM for compressed pages, within which the pool sizes itself; 0 turns it off
    #[arg(long, value_name = "SIZE", default_value = "100%")]
    pool: Size,
    /// The RAM that guests must leave available to the host [default: 1/32, from 32M to 2G]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<Size>,
    /// How long a guest may wait for a page that cannot be read before its VM is stopped, such as 90s or 10m, or none [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = deadline)]
    read_deadline: Option<Deadline>,
    /// A swap file or block device on flash; may be repeated
    #[arg(long, value_name = "PATH:SIZE")]
    ssd: Vec<SwapSpace>,
    /// A swap file or block device on a hard disk; may be repeated
    #[arg(long, value_name = "PATH:SIZE")]
    hdd: Vec<SwapSpace>,
    /// Remote RAM: redis://[USER:PASSWORD@]HOST[:PORT], or rediss:// for TLS; may be repeated
    #[arg(long, value_name = "URL")]
    remote: Vec<RemoteUrl>,
    /// Keep no second copy on a disk, so that losing a remote loses its VMs
    #[arg(long)]
    remote_only: bool,
    /// How pages in remote RAM are brought to flash, such as when=idle,amount=10%,of=stored,which=lrs
    #[arg(long, value_name = "POLICY")]
    tier_prefetch: Option<TierPrefetch>,
    /// How to compress pages; with lz4, those that stay in the pool are compressed again with zstd
    #[arg(long, default_value = "lz4", ignore_case = true)]
    codec: CodecName,
    /// Encrypt each new VM's pages on disk, with a key that only its VMM and the daemon know
    #[arg(long)]
    encrypt: bool,
    /// The most to write to each SSD in a day
    #[arg(long, value_name = "SIZE", value_parser = plain_bytes)]
    write_budget: Option<u64>,
    /// Let only these users and the operator claim class lc, a minimum or a hold; may be repeated
    #[arg(long, value_name = "USER", value_parser = user_id)]
    priority_user: Vec<u32>,
    /// Serve Prometheus's metrics at HOST:PORT, or at a port on loopback
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    metrics: Option<SocketAddr>,
    /// Log only warnings and errors
    #[arg(long)]
    quiet: bool,
    /// Log each event as a line of JSON
    #[arg(long)]
    log_json: bool,
    /// Turn a technique off, to measure what it gives; may be repeated
    #[arg(
        long,
        value_name = "TECHNIQUE",
        help_heading = "Measuring",
        value_delimiter = ',',
        ignore_case = true
    )]
    without: Vec<Technique>,
    /// Slow --hdd files to the speed of a modelled hard disk
    #[arg(long, help_heading = "Measuring")]
    model_hdd: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum CodecName {
    Lz4,
    Zstd,
    None,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Technique {
    Reuse,
    CleanPreference,
    Priority,
    Strides,
    Sequences,
    Placement,
    SizeClasses,
    CostBenefit,
    DiscardMerging,
    Discards,
    Throttle,
    HugePages,
    EarlyHints,
    Dedup,
    Deltas,
    Recompression,
    ScanResistance,
}

impl Technique {
    fn turn_off(self, tuning: &mut Tuning) {
        match self {
            Self::Reuse => tuning.replacement = Kind::Clock,
            Self::CleanPreference => tuning.prefer_clean = false,
            Self::Priority => tuning.priority = false,
            Self::Strides => tuning.locality.strides = false,
            Self::Sequences => tuning.locality.sequences = false,
            Self::Placement => tuning.locality.placement = false,
            Self::SizeClasses => tuning.packing = Packing::Pairs,
            Self::CostBenefit => tuning.cleaning = Cleaning::Greedy,
            Self::DiscardMerging => tuning.discards = Discards::Each,
            Self::Discards => tuning.discards = Discards::Off,
            Self::Throttle => tuning.throttle = false,
            Self::HugePages => tuning.huge_pages = false,
            Self::EarlyHints => tuning.early_hints = false,
            Self::Dedup => tuning.dedup = false,
            Self::Deltas => tuning.deltas = false,
            Self::Recompression => tuning.recompression = false,
            Self::ScanResistance => tuning.scan_resistance = false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct SwapSpace {
    pub path: PathBuf,
    pub size_bytes: u64,
}

impl FromStr for SwapSpace {
    type Err = anyhow::Error;

    /// A path may have colons of its own, so the size is what follows the last.
    fn from_str(text: &str) -> Result<Self> {
        let parts = text.rsplit_once(':').filter(|(path, _)| !path.is_empty());
        let (path, size) =
            parts.context("give a path and a size, such as /var/lib/ebb/swap:64G")?;
        Ok(Self {
            path: std::path::absolute(path)?,
            size_bytes: plain_bytes(size)?,
        })
    }
}

fn plain_bytes(text: &str) -> Result<u64> {
    match text.parse()? {
        Size::Bytes(bytes) => Ok(bytes),
        Size::Share(_) => bail!("give this size in bytes, such as 64G, and not as a share"),
    }
}

fn budget(text: &str) -> Result<Size> {
    let size: Size = text.parse()?;
    ensure!(
        size.bytes_of(host_bytes()?) >= LEAST_RAM_BYTES,
        "the budget must be at least {}; a bare number is bytes",
        format_bytes(LEAST_RAM_BYTES)
    );
    Ok(size)
}

#[derive(Clone, Copy, Debug)]
struct Deadline(Option<Duration>);

fn deadline(text: &str) -> Result<Deadline> {
    let text = text.trim().to_lowercase();
    if text == "none" {
        return Ok(Deadline(None));
    }
    let seconds = text.parse().map(Duration::from_secs);
    let time = seconds.or_else(|_| humantime::parse_duration(&text)).ok();
    let time = time.context("give a time such as 90s or 10m, or none")?;
    ensure!(
        time >= LEAST_READ_DEADLINE,
        "it must be at least {}s, or none",
        LEAST_READ_DEADLINE.as_secs()
    );
    Ok(Deadline(Some(time)))
}

fn host_bytes() -> Result<u64> {
    let memory = HostMemory::read().context("cannot read /proc/meminfo")?;
    Ok(memory.total_bytes)
}

/// The metrics name every VM and ask for no password, so only loopback goes without saying.
fn listen_address(text: &str) -> Result<SocketAddr> {
    if let Ok(port) = text.trim_start_matches(':').parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found.context("give a host and a port, such as 127.0.0.1:9464")
}

fn user_id(text: &str) -> Result<u32> {
    let by_name = || uzers::get_user_by_name(text).map(|user| user.uid());
    text.parse()
        .ok()
        .or_else(by_name)
        .with_context(|| format!("there is no user {}", quote(text)))
}

pub fn serve(args: &ServeArgs) -> Result<()> {
    let words = Vec::from_iter(env::args_os());
    if args.check {
        let Settings {
            config,
            safeguards,
            balloon_rules,
            ..
        } = read_settings(words)?;
        probe::tiers(&config)?;
        config.all_doubts(&safeguards).into_iter().for_each(warn);
        return Ok(
            io::stdout().write_all(printable(&describe(&config, &balloon_rules)).as_bytes())?
        );
    }
    let (last_good, settings) = LastGood::start(words)?;
    let outcome = ebb_backend::serve_with(settings, &|| {
        last_good.reload().map_err(|error| format!("{error:#}"))
    });
    last_good.end();
    Ok(outcome?)
}

/// The settings that a command line of `ebb serve` gives, with its file as that is now.
pub fn read_settings(words: Vec<OsString>) -> Result<Settings> {
    read_settings_through(words, ConfigFile::read_bytes)
}

/// The same, where `read` gives the content of the file.
pub fn read_settings_through(
    mut words: Vec<OsString>,
    read: impl FnOnce(&Path) -> Result<Vec<u8>>,
) -> Result<Settings> {
    let matches = Cli::command().try_get_matches_from(&words)?;
    let (_, given) = matches.subcommand().context("there is no command")?;
    let path = given.get_one::<PathBuf>("config");
    let file = path
        .map(|path| ConfigFile::from_bytes(&read(path)?, path))
        .transpose()?;
    let file = file.unwrap_or_default();
    words.extend(file.flags_beside(given));
    let Cli { socket, command } = Cli::try_parse_from(words)?;
    let Command::Serve(args) = command else {
        bail!("only `ebb serve` has a configuration");
    };
    let mut settings = configure(socket.unwrap_or_else(paths::own_socket), *args, file.rules)?;
    settings.balloon_rules = file.balloon_rules;
    Ok(settings)
}

fn describe(config: &Config, balloons: &BalloonRules) -> String {
    let line = |key: &str, value: String| format!("{key:<9} {value}\n");
    let mut text = line("socket", config.socket.display().to_string());
    text += &line("state-dir", config.state_dir.display().to_string());
    text += &line("ram", config.ram_bytes.map_or("none".into(), format_bytes));
    text += &line("pool", format_bytes(config.pool_bytes));
    for disk in &config.disks {
        let space = format!("{}, {}", disk.path.display(), format_bytes(disk.size_bytes));
        text += &line(if disk.tier == Tier::Hdd { "hdd" } else { "ssd" }, space);
    }
    text.extend(config.metrics.map(|at| line("metrics", at.to_string())));
    text += &line("defaults", config.rules.defaults.to_string());
    for rule in &config.rules.by_name {
        text += &line("vm", format!("{} {}", quote(&rule.pattern), rule.qos));
    }
    text.extend(
        balloons
            .default
            .map(|mode| line("balloon", mode.to_string())),
    );
    for (pattern, mode) in &balloons.by_name {
        text += &line("balloon", format!("{} {mode}", quote(pattern)));
    }
    text
}

fn configure(socket: PathBuf, args: ServeArgs, rules: Rules) -> Result<Settings> {
    let host_bytes = host_bytes()?;
    ensure!(
        args.remote.is_empty() || args.remote_only || !(args.ssd.is_empty() && args.hdd.is_empty()),
        "--remote needs --hdd or --ssd for each page's second copy; --remote-only does without, and loses VMs with the remote"
    );
    let of_tier = |spaces: Vec<SwapSpace>, tier| {
        spaces
            .into_iter()
            .map(move |SwapSpace { path, size_bytes }| DiskConfig {
                path,
                size_bytes,
                tier,
            })
    };
    let mut tuning = Tuning {
        model_hdd: args.model_hdd,
        ..Tuning::default()
    };
    args.without
        .iter()
        .for_each(|technique| technique.turn_off(&mut tuning));
    let mut settings = Settings::from(Config {
        state_dir: args
            .state_dir
            .map_or_else(|| paths::state_folder(&socket), Ok)?,
        socket,
        ram_bytes: args.ram.map(|ram| ram.bytes_of(host_bytes)),
        pool_bytes: args.pool.bytes_of(host_bytes),
        disks: of_tier(args.ssd, Tier::Ssd)
            .chain(of_tier(args.hdd, Tier::Hdd))
            .collect(),
        remotes: args.remote,
        remote_only: args.remote_only,
        tier_prefetch: args.tier_prefetch.unwrap_or_default(),
        codec: match args.codec {
            CodecName::Lz4 => Codec::Lz4,
            CodecName::Zstd => Codec::Zstd,
            CodecName::None => Codec::None,
        },
        encrypt: args.encrypt,
        priority_users: Some(args.priority_user).filter(|users| !users.is_empty()),
        daily_write_bytes: args.write_budget,
        rules,
        metrics: args.metrics,
        logging: Logging {
            is_quiet: args.quiet,
            is_json: args.log_json,
        },
        tuning,
    });
    let safeguards = &mut settings.safeguards;
    safeguards.reserve_bytes = args.reserve.map(|size| size.bytes_of(host_bytes));
    safeguards.read_deadline = args
        .read_deadline
        .map_or(safeguards.read_deadline, |given| given.0);
    Ok(settings)
}
