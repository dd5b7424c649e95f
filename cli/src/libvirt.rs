//! `ebb libvirt`: edits a domain so that it runs under Ebb from its next start.

use std::env;
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Args;
use ebb_protocol::Qos;
use roxmltree::{Document, Node};

use crate::args::QosArgs;

const WRAPPER: &str = "ebb-qemu";

/// What the wrapper runs unless `EBB_QEMU` names another.
const USUAL_QEMU: &str = "/usr/bin/qemu-system-x86_64";

const QEMU_NAMESPACE: &str = "http://libvirt.org/schemas/domain/qemu/1.0";

#[derive(Debug, Args)]
pub struct LibvirtArgs {
    /// The domain
    domain: String,
    /// libvirt's URI [default: virsh's]
    #[arg(long, value_name = "URI")]
    connect: Option<String>,
    /// Have the domain run without Ebb again
    #[arg(long, conflicts_with = "QosArgs")]
    off: bool,
    #[command(flatten)]
    pub qos: QosArgs,
}

/// A variable for the wrapper, and its value.
type Variable = (String, String);

pub fn libvirt(socket: Option<PathBuf>, args: LibvirtArgs) -> Result<()> {
    let dump = [
        "dumpxml",
        "--inactive",
        "--security-info",
        "--domain",
        &args.domain,
    ];
    let xml = virsh(&args, &dump, "")?;
    let domain = Document::parse(&xml).context("cannot read the domain's XML")?;
    let edited = if args.off {
        without_ebb(&domain)?
    } else {
        let wrapper = env::current_exe()?.with_file_name(WRAPPER);
        ensure!(
            wrapper.exists(),
            "there is no {wrapper:?}; copy packaging/{WRAPPER} there"
        );
        let qos = Qos::from(args.qos);
        qos.check(memory_bytes(&domain).context("the domain has no memory size")?)?;
        let mut variables = variables_for(qos);
        variables.extend(
            args.qos
                .balloon
                .map(|mode| ("EBB_BALLOON".into(), mode.to_string())),
        );
        let socket = socket.map(std::path::absolute).transpose()?;
        variables.extend(socket.map(|path| ("EBB_SOCKET".into(), path.display().to_string())));
        with_ebb(&domain, &wrapper.display().to_string(), variables)?
    };
    virsh(&args, &["define", "/dev/stdin"], &edited)?;
    let how = if args.off { "without" } else { "under" };
    println!("{:?} runs {how} Ebb from its next start.", args.domain);
    Ok(())
}

fn virsh(args: &LibvirtArgs, words: &[&str], input: &str) -> Result<String> {
    let mut command = Command::new("virsh");
    command.args(args.connect.iter().map(|uri| format!("--connect={uri}")));
    command.args(words).stdin(Stdio::piped());
    let spawned = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut virsh = spawned.context("cannot run virsh, from the package libvirt-clients")?;
    // If it ends without reading, its own message says why.
    let _ = virsh
        .stdin
        .take()
        .map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = virsh.wait_with_output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "virsh {} failed: {}",
        words[0],
        said.trim()
    );
    Ok(String::from_utf8(output.stdout)?)
}

fn variables_for(qos: Qos) -> Vec<Variable> {
    let text = qos.to_string();
    let settings = text
        .split(',')
        .filter_map(|setting| setting.split_once('='));
    let name = |key: &str| format!("EBB_{}", key.to_uppercase().replace('-', "_"));
    settings
        .map(|(key, value)| (name(key), value.into()))
        .collect()
}

/// libvirt always writes it in KiB.
fn memory_bytes(domain: &Document) -> Option<u64> {
    let mut settings = domain.root_element().children();
    let memory = settings.find(|node| node.has_tag_name("memory"))?;
    memory.text()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// Settings that the domain has, and that are not among `variables`, stay.
fn with_ebb(domain: &Document, wrapper: &str, mut variables: Vec<Variable>) -> Result<String> {
    let (emulator, qemu) = emulator(domain)?;
    if !is_wrapper(qemu) && qemu != USUAL_QEMU {
        variables.push(("EBB_QEMU".into(), qemu.into()));
    }
    let is_replaced = |name: &str| variables.iter().any(|(new, _)| new == name);
    let old = ebb_variables(domain).filter(|(name, _)| is_replaced(name));
    let mut edits = Vec::from_iter(old.map(|(_, node)| (node.range(), String::new())));
    let element =
        |(name, value): &Variable| format!("<env name='{name}' value='{}'/>", escape(value));
    let elements = String::from_iter(variables.iter().map(element));
    // libvirt merges several of these.
    let added = format!("<commandline xmlns='{QEMU_NAMESPACE}'>{elements}</commandline>");
    let end = domain.root_element().range().end - "</domain>".len();
    edits.extend([(emulator, escape(wrapper)), (end..end, added)]);
    Ok(splice(domain.input_text(), edits))
}

fn without_ebb(domain: &Document) -> Result<String> {
    let (emulator, program) = emulator(domain)?;
    ensure!(is_wrapper(program), "the domain does not run under Ebb");
    let qemu = ebb_variables(domain).find(|(name, _)| *name == "EBB_QEMU");
    let qemu = qemu.and_then(|(_, node)| node.attribute("value"));
    let removals = ebb_variables(domain).map(|(_, node)| (node.range(), String::new()));
    let restored = (emulator, escape(qemu.unwrap_or(USUAL_QEMU)));
    Ok(splice(
        domain.input_text(),
        removals.chain([restored]).collect(),
    ))
}

fn is_wrapper(program: &str) -> bool {
    program.rsplit('/').next() == Some(WRAPPER)
}

/// Where the emulator's path stands, and that path.
fn emulator<'a>(domain: &'a Document) -> Result<(Range<usize>, &'a str)> {
    let element = domain
        .descendants()
        .find(|node| node.has_tag_name("emulator"));
    let path = element.and_then(|element| element.first_child());
    let path = path.context("the domain has no emulator; Ebb pages QEMU's domains")?;
    Ok((path.range(), path.text().unwrap_or_default()))
}

fn ebb_variables<'a>(domain: &'a Document) -> impl Iterator<Item = (&'a str, Node<'a, 'a>)> {
    let variables = domain
        .descendants()
        .filter(|node| node.has_tag_name((QEMU_NAMESPACE, "env")));
    variables.filter_map(|node| {
        Some((
            node.attribute("name").filter(|n| n.starts_with("EBB_"))?,
            node,
        ))
    })
}

fn splice(text: &str, mut edits: Vec<(Range<usize>, String)>) -> String {
    let mut text = text.to_owned();
    edits.sort_by_key(|(range, _)| range.start);
    for (range, new) in edits.into_iter().rev() {
        text.replace_range(range, &new);
    }
    text
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('\'', "&apos;")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(xml: &str) -> Vec<String> {
        let domain = Document::parse(xml).unwrap();
        let pairs = ebb_variables(&domain)
            .map(|(name, node)| format!("{name}={}", node.attribute("value").unwrap()));
        pairs.collect()
    }

    #[test]
    fn settings_add_up_and_turning_it_off_brings_the_old_emulator_back() {
        let plain = "<domain><devices><emulator>/opt/a&amp;b/qemu</emulator></devices></domain>\n";
        let turn_on = |xml: &str, qos: &str| {
            let variables = variables_for(qos.parse().unwrap());
            with_ebb(
                &Document::parse(xml).unwrap(),
                "/usr/bin/ebb-qemu",
                variables,
            )
            .unwrap()
        };
        let on = turn_on(
            &turn_on(plain, "class=lc,limit=25%"),
            "limit=50%,max-stall=1",
        );
        assert!(on.contains("<emulator>/usr/bin/ebb-qemu</emulator>"));
        let expected = [
            "EBB_CLASS=lc",
            "EBB_QEMU=/opt/a&b/qemu",
            "EBB_LIMIT=50%",
            "EBB_MAX_STALL=1%",
        ];
        assert_eq!(variables(&on), expected);

        let off = without_ebb(&Document::parse(&on).unwrap()).unwrap();
        assert!(
            variables(&off).is_empty() && off.contains("<emulator>/opt/a&amp;b/qemu</emulator>")
        );
        assert!(without_ebb(&Document::parse(&off).unwrap()).is_err());
    }
}
