//! Ways in which pagers have lost guests, each with the right result.

mod bad_tiers;
mod balloons;
mod cgroups;
mod copies;
mod damage;
mod discards;
mod fixture;
mod full_tiers;
mod groups;
mod hints;
mod hosts;
mod numa;
mod passthrough;
mod pins;
mod sharing;
mod stopped;
mod swap_files;
