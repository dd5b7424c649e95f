//! The Markdown report. It is written again after each measure, so a run that is cut short keeps its rows.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::measures::Findings;
use crate::plot::plot;
use crate::row::Row;

const HEAD: &str = "\
| measure | unit | measured | against | result | target | met |
| --- | --- | --- | --- | --- | --- | --- |";

pub struct Report {
    folder: PathBuf,
    machine: String,
    taken: Vec<(&'static str, Findings)>,
    failed: Vec<(&'static str, anyhow::Error)>,
}

impl Report {
    pub fn new(folder: &Path, machine: String) -> Result<Self> {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Self {
            folder: folder.to_owned(),
            machine,
            taken: Vec::new(),
            failed: Vec::new(),
        })
    }

    pub fn add(&mut self, name: &'static str, outcome: Result<Findings>) -> Result<()> {
        match outcome {
            Ok(findings) => {
                self.save(&format!("{name}.svg"), &plot(&findings.rows)?)?;
                if let Some(chart) = findings.rows.iter().find_map(|row| row.chart.as_ref()) {
                    self.save(&format!("{name}-chart.svg"), chart)?;
                }
                self.taken.push((name, findings));
            }
            Err(error) => {
                eprintln!("{name} failed: {error:#}");
                self.failed.push((name, error));
            }
        }
        self.save("results.md", self)
    }

    pub fn is_whole(&self) -> bool {
        self.failed.is_empty()
    }

    fn save(&self, name: &str, content: &impl fmt::Display) -> Result<()> {
        let path = self.folder.join(name);
        let written = fs::write(&path, content.to_string());
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "# Benchmark results\n\n{}\n\n{HEAD}", self.machine)?;
        for row in self.taken.iter().flat_map(|(_, findings)| &findings.rows) {
            write_row(f, row)?;
        }
        writeln!(f, "\n## Method\n")?;
        for (name, findings) in &self.taken {
            writeln!(f, "- [{name}]({name}.svg): {}", findings.method)?;
        }
        if !self.is_whole() {
            writeln!(f, "\n## Not measured\n")?;
        }
        let mut failed = self.failed.iter();
        failed.try_for_each(|(name, error)| writeln!(f, "- {name}: {error:#}"))
    }
}

fn write_row(f: &mut fmt::Formatter, row: &Row) -> fmt::Result {
    let others: Vec<_> = row.series[1..].iter().map(ToString::to_string).collect();
    let verdict = |is_met| if is_met { "yes" } else { "**no**" };
    let cells: [&str; 7] = [
        &row.title,
        row.unit,
        &row.series[0].to_string(),
        &others.join("; "),
        &row.result(),
        &row.target
            .map_or(String::new(), |target| target.to_string()),
        row.is_met().map_or("", verdict),
    ];
    writeln!(f, "| {} |", cells.join(" | "))
}
