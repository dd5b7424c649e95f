//! Parses crates into modules, and follows names through their imports.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use syn::{Attribute, Item, ItemImpl, Meta, Type, UseTree, Visibility};

/// A path's segments. A module's starts with its crate's name.
pub type Segments = Vec<String>;

/// What a name stands for.
#[derive(Clone)]
pub enum Definition<'a> {
    Module(Segments),
    Item(&'a Item),
    /// Something in a crate that was not read.
    Foreign,
}

/// One name that a module defines or imports.
struct Binding {
    /// `*` imports every name.
    name: String,
    is_public: bool,
    target: Target,
}

enum Target {
    Module(Segments),
    Item(Box<Item>),
    Import(Segments),
}

#[derive(Default)]
pub struct Modules {
    bindings: BTreeMap<Segments, Vec<Binding>>,
    impls: Vec<(Segments, ItemImpl)>,
}

impl Modules {
    pub fn read(workspace: &Path, crates: &[(&str, &str)]) -> Result<Self> {
        let mut modules = Self::default();
        for (name, folder) in crates {
            let source = workspace.join(folder).join("src");
            let items = parse(&source.join("lib.rs"))?;
            modules.add(&[(*name).to_owned()], items, &source)?;
        }
        Ok(modules)
    }

    pub fn crates(&self) -> impl Iterator<Item = &Segments> {
        self.bindings.keys().filter(|module| module.len() == 1)
    }

    /// What other crates can name in `module`.
    pub fn exports(&self, module: &[String]) -> Vec<(&str, Definition<'_>)> {
        let mut exports = Vec::new();
        for binding in self.bindings[module].iter().filter(|it| it.is_public) {
            for definition in self.follow(module, binding, &[]) {
                match definition {
                    Definition::Module(inner) if binding.name == "*" => {
                        exports.extend(self.exports(&inner));
                    }
                    _ => exports.push((&*binding.name, definition)),
                }
            }
        }
        exports
    }

    /// Each `impl` block, with the type that it is for.
    pub fn impls(&self) -> Vec<(&Item, &ItemImpl)> {
        let blocks = self.impls.iter().filter_map(|(module, block)| {
            let named = self.resolve(module, &segments_of(&block.self_ty)?, &[]);
            named.into_iter().find_map(|definition| match definition {
                Definition::Item(item) => Some((item, block)),
                _ => None,
            })
        });
        blocks.collect()
    }

    fn add(&mut self, module: &[String], items: Vec<Item>, folder: &Path) -> Result<()> {
        let mut bindings = Vec::new();
        for item in items {
            let mut bind = |name, is_public, target| {
                bindings.push(Binding {
                    name,
                    is_public,
                    target,
                });
            };
            match item {
                Item::Mod(inner) if !has_attribute(&inner.attrs, "cfg", "test") => {
                    let name = inner.ident.to_string();
                    let (path, folder) = (joined(module, &name), folder.join(&name));
                    let items = match inner.content {
                        Some((_, items)) => items,
                        None if folder.join("mod.rs").exists() => parse(&folder.join("mod.rs"))?,
                        None => parse(&folder.with_extension("rs"))?,
                    };
                    self.add(&path, items, &folder)?;
                    bind(
                        name,
                        is_public(&inner.vis, &inner.attrs),
                        Target::Module(path),
                    );
                }
                Item::Use(import) => {
                    for (name, path) in imports(&import.tree, &[]) {
                        bind(
                            name,
                            is_public(&import.vis, &import.attrs),
                            Target::Import(path),
                        );
                    }
                }
                Item::Impl(block) => self.impls.push((module.to_vec(), block)),
                Item::Macro(rules) if has_attribute(&rules.attrs, "macro_export", "") => {
                    let name = rules.ident.as_ref().context("a macro has no name")?;
                    let root = self.bindings.entry(module[..1].to_vec()).or_default();
                    root.push(Binding {
                        name: name.to_string(),
                        is_public: true,
                        target: Target::Item(Item::Macro(rules).into()),
                    });
                }
                item => {
                    if let Some((name, is_public)) = declared(&item) {
                        bind(name, is_public, Target::Item(item.into()));
                    }
                }
            }
        }
        self.bindings
            .entry(module.to_vec())
            .or_default()
            .extend(bindings);
        Ok(())
    }

    /// `trail` holds the bindings that led here, since imports may form a circle.
    fn follow<'a>(
        &'a self,
        module: &[String],
        binding: &'a Binding,
        trail: &[*const Binding],
    ) -> Vec<Definition<'a>> {
        if trail.contains(&std::ptr::from_ref(binding)) {
            return Vec::new();
        }
        let trail = [trail, &[binding]].concat();
        match &binding.target {
            Target::Module(path) => vec![Definition::Module(path.clone())],
            Target::Import(path) => self.resolve(module, path, &trail),
            Target::Item(item) => match &**item {
                Item::Type(alias) => match segments_of(&alias.ty) {
                    Some(path) => self.resolve(module, &path, &trail),
                    None => vec![Definition::Foreign],
                },
                item => vec![Definition::Item(item)],
            },
        }
    }

    /// A function and a module may share a name, so there can be several answers.
    fn resolve(
        &self,
        from: &[String],
        path: &[String],
        trail: &[*const Binding],
    ) -> Vec<Definition<'_>> {
        let mut found = self.look_up(from, &path[0], trail);
        if found.is_empty() && self.bindings.contains_key(&path[..1]) {
            found.push(Definition::Module(path[..1].to_vec()));
        } else if found.is_empty() {
            return vec![Definition::Foreign];
        }
        for name in &path[1..] {
            let step = |outer| match outer {
                Definition::Module(module) => self.look_up(&module, name, trail),
                Definition::Item(Item::Fn(_)) => Vec::new(),
                _ => vec![Definition::Foreign],
            };
            found = found.into_iter().flat_map(step).collect();
        }
        found
    }

    fn look_up(
        &self,
        module: &[String],
        name: &str,
        trail: &[*const Binding],
    ) -> Vec<Definition<'_>> {
        match name {
            "crate" => return vec![Definition::Module(module[..1].to_vec())],
            "super" => return vec![Definition::Module(module[..module.len() - 1].to_vec())],
            "self" => return vec![Definition::Module(module.to_vec())],
            _ => {}
        }
        let named = |name| {
            self.bindings[module]
                .iter()
                .filter(move |it| it.name == name)
        };
        let mut found: Vec<_> = named(name)
            .flat_map(|it| self.follow(module, it, trail))
            .collect();
        for glob in named("*") {
            for source in self.follow(module, glob, trail) {
                if let (Definition::Module(source), true) = (source, found.is_empty()) {
                    found = self.look_up(&source, name, &[trail, &[glob]].concat());
                }
            }
        }
        found
    }
}

/// Whether there is a `#[name]`, or a `#[name(argument)]`.
pub fn has_attribute(attributes: &[Attribute], name: &str, argument: &str) -> bool {
    let mut named = attributes.iter().filter(|it| it.path().is_ident(name));
    named.any(|attribute| match &attribute.meta {
        Meta::List(list) => list.tokens.to_string() == argument,
        _ => argument.is_empty(),
    })
}

/// What is hidden from the documentation is no promise.
pub fn is_public(visibility: &Visibility, attributes: &[Attribute]) -> bool {
    matches!(visibility, Visibility::Public(_))
        && !has_attribute(attributes, "doc", "hidden")
        && !has_attribute(attributes, "cfg", "test")
}

fn parse(file: &Path) -> Result<Vec<Item>> {
    let source = fs::read_to_string(file).with_context(|| format!("cannot read {file:?}"))?;
    let parsed = syn::parse_file(&source).with_context(|| format!("cannot parse {file:?}"))?;
    Ok(parsed.items)
}

/// An item's name, and whether it is public.
fn declared(item: &Item) -> Option<(String, bool)> {
    let (name, visibility, attributes) = match item {
        Item::Const(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Enum(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Fn(it) => (&it.sig.ident, &it.vis, &it.attrs),
        Item::Static(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Struct(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Trait(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Type(it) => (&it.ident, &it.vis, &it.attrs),
        Item::Union(it) => (&it.ident, &it.vis, &it.attrs),
        _ => return None,
    };
    Some((name.to_string(), is_public(visibility, attributes)))
}

/// The names that a `use` brings in, each with its path.
fn imports(tree: &UseTree, prefix: &[String]) -> Vec<(String, Segments)> {
    match tree {
        UseTree::Path(it) => imports(&it.tree, &joined(prefix, &it.ident)),
        UseTree::Name(it) if it.ident == "self" => {
            Vec::from_iter(prefix.last().map(|name| (name.clone(), prefix.to_vec())))
        }
        UseTree::Name(it) => vec![(it.ident.to_string(), joined(prefix, &it.ident))],
        UseTree::Rename(it) => vec![(it.rename.to_string(), joined(prefix, &it.ident))],
        UseTree::Glob(_) => vec![("*".to_owned(), prefix.to_vec())],
        UseTree::Group(it) => it.items.iter().flat_map(|it| imports(it, prefix)).collect(),
    }
}

fn segments_of(ty: &Type) -> Option<Segments> {
    let Type::Path(ty) = ty else { return None };
    Some(
        ty.path
            .segments
            .iter()
            .map(|it| it.ident.to_string())
            .collect(),
    )
}

fn joined(prefix: &[String], name: &impl ToString) -> Segments {
    [prefix, &[name.to_string()]].concat()
}
