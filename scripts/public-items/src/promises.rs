//! Lists what another crate's code may rely on.

use std::collections::{BTreeMap, BTreeSet};
use std::ptr;

use syn::punctuated::Punctuated;
use syn::{Attribute, Fields, ImplItem, Item, ItemEnum, ItemImpl, ItemTrait, Signature};
use syn::{Token, TraitItem};

use crate::modules::{Definition, Modules, has_attribute, is_public};

/// Each subject must stay, with the same parts. New subjects break nothing.
pub type Promises = BTreeMap<String, BTreeSet<String>>;

pub fn of(modules: &Modules) -> Promises {
    let mut list = List {
        modules,
        impls: modules.impls(),
        promises: Promises::new(),
    };
    for root in modules.crates() {
        list.module(&root[0], root);
    }
    list.promises
}

struct List<'a> {
    modules: &'a Modules,
    impls: Vec<(&'a Item, &'a ItemImpl)>,
    promises: Promises,
}

impl List<'_> {
    fn module(&mut self, path: &str, module: &[String]) {
        for (name, definition) in self.modules.exports(module) {
            let path = format!("{path}::{name}");
            self.exists(path.clone());
            match definition {
                Definition::Module(inner) => self.module(&path, &inner),
                Definition::Item(item) => self.item(&path, item),
                Definition::Foreign => {}
            }
        }
    }

    fn item(&mut self, path: &str, item: &Item) {
        match item {
            Item::Fn(it) => self.function(path, &it.sig),
            Item::Struct(it) => {
                self.derives(path, &it.attrs);
                self.fields(path, &it.fields, &it.attrs, false);
            }
            Item::Enum(it) => self.variants(path, it),
            Item::Trait(it) => self.trait_items(path, it),
            _ => {}
        }
        for (owner, block) in self.impls.clone() {
            if ptr::eq(owner, item) {
                self.impl_block(path, block);
            }
        }
    }

    fn function(&mut self, path: &str, signature: &Signature) {
        let count = signature.inputs.len();
        self.exists(format!("{path} with {count} arguments"));
    }

    fn fields(&mut self, path: &str, fields: &Fields, attributes: &[Attribute], in_enum: bool) {
        let public = (fields.iter().enumerate())
            .filter(|(_, field)| in_enum || is_public(&field.vis, &field.attrs))
            .map(|(at, field)| {
                field
                    .ident
                    .as_ref()
                    .map_or(at.to_string(), |it| it.to_string())
            });
        let names: Vec<_> = public.collect();
        for name in &names {
            self.exists(format!("{path}.{name}"));
        }
        if names.len() == fields.len() && !has_attribute(attributes, "non_exhaustive", "") {
            self.is_complete("fields", path, names);
        }
    }

    fn variants(&mut self, path: &str, item: &ItemEnum) {
        self.derives(path, &item.attrs);
        for variant in &item.variants {
            let path = format!("{path}::{}", variant.ident);
            self.fields(&path, &variant.fields, &variant.attrs, true);
            self.exists(path);
        }
        if !has_attribute(&item.attrs, "non_exhaustive", "") {
            let names = item.variants.iter().map(|it| it.ident.to_string());
            self.is_complete("variants", path, names.collect());
        }
    }

    fn trait_items(&mut self, path: &str, item: &ItemTrait) {
        let mut required = Vec::new();
        for member in &item.items {
            let (name, has_default) = match member {
                TraitItem::Const(it) => (&it.ident, it.default.is_some()),
                TraitItem::Type(it) => (&it.ident, it.default.is_some()),
                TraitItem::Fn(it) => {
                    self.function(&format!("{path}::{}", it.sig.ident), &it.sig);
                    (&it.sig.ident, it.default.is_some())
                }
                _ => continue,
            };
            self.exists(format!("{path}::{name}"));
            required.extend((!has_default).then(|| name.to_string()));
        }
        self.is_complete("required items", path, required);
    }

    fn impl_block(&mut self, path: &str, block: &ItemImpl) {
        if let Some((_, name, _)) = &block.trait_ {
            return self.implements(path, name);
        }
        for member in &block.items {
            match member {
                ImplItem::Fn(it) if is_public(&it.vis, &it.attrs) => {
                    let path = format!("{path}::{}", it.sig.ident);
                    self.function(&path, &it.sig);
                    self.exists(path);
                }
                ImplItem::Const(it) if is_public(&it.vis, &it.attrs) => {
                    self.exists(format!("{path}::{}", it.ident));
                }
                _ => {}
            }
        }
    }

    fn derives(&mut self, path: &str, attributes: &[Attribute]) {
        let lists = attributes.iter().filter(|it| it.path().is_ident("derive"));
        let parser = Punctuated::<syn::Path, Token![,]>::parse_terminated;
        for name in lists.flat_map(|it| it.parse_args_with(parser)).flatten() {
            self.implements(path, &name);
        }
    }

    fn implements(&mut self, path: &str, name: &syn::Path) {
        if let Some(last) = name.segments.last() {
            self.exists(format!("impl {} for {path}", last.ident));
        }
    }

    /// Code that names them all breaks when one is added.
    fn is_complete(&mut self, parts: &str, path: &str, names: Vec<String>) {
        let subject = format!("the complete list of the {parts} of {path}");
        self.promises.insert(subject, BTreeSet::from_iter(names));
    }

    fn exists(&mut self, subject: String) {
        self.promises.insert(subject, BTreeSet::new());
    }
}
