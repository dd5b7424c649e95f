//! Every measure, by group.

mod advice;
mod cloud_hypervisor;
mod direct_io;
mod fleet;
mod idle_guests;
mod lone_fault;
mod many_vms;
mod neighbours;
mod no_pressure;
mod operations;
mod other_build;
mod overcommitted;
mod overhead;
mod pin_check;
mod placement;
mod programs;
mod redis;
mod scaling;
mod small_changes;
mod sustained;
mod swapping;
mod techniques;
mod tiers;
mod turns;
mod wake;

use anyhow::Result;

use crate::bench::Bench;
use crate::row::Row;

pub use programs::print_traces;

/// What a measure found, and how.
pub struct Findings {
    pub rows: Vec<Row>,
    pub method: String,
}

pub struct Measure {
    pub group: &'static str,
    pub name: &'static str,
    pub run: fn(&Bench) -> Result<Findings>,
}

impl Measure {
    pub fn needs_other_build(&self) -> bool {
        self.group == other_build::GROUP
    }

    pub fn answers_to(&self, name: &str) -> bool {
        name == self.group || name == self.name
    }
}

const fn measure(
    group: &'static str,
    name: &'static str,
    run: fn(&Bench) -> Result<Findings>,
) -> Measure {
    Measure { group, name, run }
}

pub const MEASURES: &[Measure] = &[
    measure("programs", "sqlite", programs::sqlite),
    measure("programs", "lua", programs::lua),
    measure("programs", "rtree", programs::rtree),
    measure("budgets", "hard-disk", programs::hard_disk),
    measure("budgets", "turns", turns::turns),
    measure("sizing", "advice", advice::advice),
    measure("sizing", "watching", advice::watching),
    measure("sizing", "idle-guests", idle_guests::idle_guests),
    measure("sizing", "third-busy", turns::third_busy),
    measure("core", "sequential", swapping::sequential),
    measure(
        "core",
        "sequential-incompressible",
        swapping::sequential_incompressible,
    ),
    measure("core", "random-pool", swapping::random_pool),
    measure("core", "random-ssd", swapping::random_ssd),
    measure("core", "random-ssd-8", swapping::random_ssd_in_parallel),
    measure(
        "core",
        "random-ssd-busy",
        swapping::random_ssd_on_busy_cores,
    ),
    measure("core", "lone-fault", lone_fault::lone_fault),
    measure("core", "changing", swapping::changing),
    measure("core", "objects", swapping::objects),
    measure("sustained", "redis-trace", sustained::redis_trace),
    measure("sustained", "zipf", sustained::zipf),
    measure("sustained", "reads-only", sustained::reads_only),
    measure("sustained", "no-pressure", no_pressure::dependent_reads),
    measure("prefetch", "sequential-pool", swapping::sequential_pool),
    measure("prefetch", "recurring", swapping::recurring),
    measure("disks", "direct-reads", direct_io::direct_reads),
    measure("disks", "pin-check", pin_check::cost),
    measure("overhead", "steady", overhead::steady),
    measure("overhead", "huge-pages", overhead::huge_pages),
    measure("overhead", "first-touch", overhead::first_touch),
    measure("overhead", "linux-boot", overhead::linux_boot),
    measure("operations", "migration", operations::migration),
    measure("operations", "save", operations::save_and_restore),
    measure("operations", "balloon", operations::balloon),
    measure(
        "cloud-hypervisor",
        "ch-no-pressure",
        cloud_hypervisor::no_pressure,
    ),
    measure("cloud-hypervisor", "ch-program", cloud_hypervisor::program),
    measure("scale", "touched", scaling::touched),
    measure("scale", "sparse", scaling::sparse),
    measure("scale", "many-vms", many_vms::cpu_a_page),
    measure("scale", "idle", scaling::idle),
    measure("scale", "restart", scaling::restart),
    measure("scale", "restart-many", scaling::restart_of_many),
    measure("qos", "priority", neighbours::priority),
    measure("qos", "throttle", neighbours::throttle),
    measure("qos", "max-stall", neighbours::max_stall),
    measure("placement", "sweep", placement::sweep),
    measure("placement", "scattered", placement::scattered),
    measure("placement", "linux-sweep", placement::linux_sweep),
    measure("techniques", "reuse", techniques::reuse),
    measure(
        "techniques",
        "clean-preference",
        techniques::clean_preference,
    ),
    measure("techniques", "strides", techniques::strides),
    measure("techniques", "sequences", techniques::sequences),
    measure("techniques", "size-classes", techniques::size_classes),
    measure("techniques", "cleaning", techniques::cleaning),
    measure("techniques", "discards", techniques::discards),
    measure("tiers", "each-tier", tiers::each_tier),
    measure("tiers", "tier-prefetch", tiers::tier_prefetch),
    measure("emulated", "redis", redis::redis),
    measure("density", "fleet", fleet::fleet),
    measure("density", "small-changes", small_changes::small_changes),
    measure("density", "wake", wake::wake),
    measure(
        "density",
        "overcommitted-lc",
        overcommitted::latency_critical,
    ),
    measure(
        other_build::GROUP,
        "against-prefetching",
        other_build::prefetching,
    ),
    measure(other_build::GROUP, "against-faults", other_build::faults),
    measure(
        other_build::GROUP,
        "against-no-pressure",
        other_build::no_pressure,
    ),
];
