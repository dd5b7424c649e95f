//! What the pages point to.

use std::path::Path;

use anyhow::Result;

use crate::page::{Page, repository};

#[test]
fn every_relative_link_and_anchor_resolves() -> Result<()> {
    let mut broken = Vec::new();
    for page in Page::all()? {
        for link in page.links.iter().filter(|link| !link.contains("://")) {
            if !resolves(&page, link)? {
                broken.push(format!("{}: {link}", page.name));
            }
        }
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
    Ok(())
}

fn resolves(page: &Page, link: &str) -> Result<bool> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.name.clone().into(),
        _ => Path::new(&page.name).with_file_name(file),
    };
    if anchor.is_empty() || !repository(&target).exists() {
        return Ok(repository(&target).exists());
    }
    let target = Page::read(&target.to_string_lossy())?;
    Ok(target.anchors.iter().any(|it| it == anchor))
}

#[test]
fn the_contents_list_every_page() -> Result<()> {
    let contents = Page::read("docs/README.md")?;
    for page in Page::all()? {
        if let Some(name) = page.name.strip_prefix("docs/") {
            let is_listed = contents.links.iter().any(|link| link == name);
            assert!(is_listed || page.name == contents.name, "{name} is missing");
        }
    }
    Ok(())
}

#[test]
fn every_test_that_a_guarantee_names_exists() -> Result<()> {
    let page = Page::read("docs/reference/guarantees.md")?;
    let files = page.code_spans.iter().filter(|span| span.ends_with(".rs"));
    let missing = Vec::from_iter(files.filter(|it| !repository("tests/tests").join(it).exists()));
    assert!(missing.is_empty(), "there are no such tests: {missing:?}");
    Ok(())
}
