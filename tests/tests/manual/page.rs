//! Reads the manual's Markdown.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

/// The languages of code blocks that no test can check. Sample output is `text`.
const UNCHECKED_LANGUAGES: [&str; 5] = ["ini", "mermaid", "text", "xml", "yaml"];

/// A path in the checkout.
pub fn repository(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Something that a reader would paste.
pub enum Example {
    /// One shell command, with its continuation lines or its here-document.
    Command(String),
    /// A whole configuration file.
    Config(String),
    Json(String),
}

#[derive(Default)]
pub struct Page {
    /// Its path in the checkout.
    pub name: String,
    pub examples: Vec<Example>,
    /// The code within sentences and tables.
    pub code_spans: Vec<String>,
    /// The targets of its links and images.
    pub links: Vec<String>,
    pub anchors: Vec<String>,
}

impl Page {
    pub fn all() -> Result<Vec<Self>> {
        let mut names = vec!["README.md".to_owned(), "images/README.md".to_owned()];
        let mut directories = vec![PathBuf::from("docs")];
        while let Some(directory) = directories.pop() {
            for entry in fs::read_dir(repository(&directory))? {
                let path = directory.join(entry?.file_name());
                if repository(&path).is_dir() {
                    directories.push(path);
                } else if path.extension().is_some_and(|it| it == "md") {
                    names.push(path.display().to_string());
                }
            }
        }
        names.sort();
        names.iter().map(|name| Self::read(name)).collect()
    }

    pub fn read(name: &str) -> Result<Self> {
        let markdown = fs::read_to_string(repository(name))?;
        let mut page = Self {
            name: name.to_owned(),
            ..Self::default()
        };
        let (mut text, mut language) = (String::new(), String::new());
        for event in Parser::new_ext(&markdown, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Start(Tag::CodeBlock(kind)) => {
                    text.clear();
                    language = match kind {
                        CodeBlockKind::Fenced(language) => language.to_string(),
                        CodeBlockKind::Indented => String::new(),
                    };
                }
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.to_string());
                }
                Event::Text(more) => text.push_str(&more),
                Event::Code(code) => {
                    text.push_str(&code);
                    page.code_spans.push(code.to_string());
                }
                Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&text)),
                Event::End(TagEnd::CodeBlock) => page.add_block(&language, &text)?,
                _ => {}
            }
        }
        Ok(page)
    }

    pub fn commands(&self) -> impl Iterator<Item = &str> {
        self.examples.iter().filter_map(|example| match example {
            Example::Command(command) => Some(command.as_str()),
            _ => None,
        })
    }

    fn add_block(&mut self, language: &str, text: &str) -> Result<()> {
        let is_command = |line: &str| line.trim_start_matches("sudo ").starts_with("ebb ");
        match language {
            "sh" => self.examples.extend(commands(text).map(Example::Command)),
            "toml" => self.examples.push(Example::Config(text.to_owned())),
            "json" => self.examples.push(Example::Json(text.to_owned())),
            _ if UNCHECKED_LANGUAGES.contains(&language) && !text.lines().any(is_command) => {}
            _ => bail!(
                "{}: mark this block as sh, toml or json, or if it is none of them, as one of \
                 {UNCHECKED_LANGUAGES:?}:\n{text}",
                self.name
            ),
        }
        Ok(())
    }
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let is_kept = |c: &char| c.is_alphanumeric() || "-_".contains(*c);
    let dashed = heading.to_lowercase().replace(' ', "-");
    dashed.chars().filter(is_kept).collect()
}

fn commands(block: &str) -> impl Iterator<Item = String> {
    let mut commands: Vec<String> = Vec::new();
    let is_unfinished = |command: &&mut String| {
        command.ends_with('\\') || (command.contains("<<EOF") && !command.ends_with("\nEOF"))
    };
    for line in block.lines().filter(|line| !line.is_empty()) {
        match commands.last_mut().filter(is_unfinished) {
            Some(command) => command.extend(["\n", line]),
            None => commands.push(line.to_owned()),
        }
    }
    commands.into_iter()
}
