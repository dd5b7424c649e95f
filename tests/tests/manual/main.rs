//! The READMEs and the pages under `docs/`, checked against the product.

mod commands;
mod host;
mod links;
mod page;
mod reference;
