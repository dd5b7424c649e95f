//! Changes to a crate of one file, and what is said of each.

use std::fs;

fn verdict(release: &str, today: &str) -> String {
    let [release, today] = [release, today].map(|source| {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("src")).unwrap();
        fs::write(folder.path().join("src/lib.rs"), source).unwrap();
        folder
    });
    let broken = super::broken_promises(release.path(), today.path(), &[("it", ".")]);
    broken.unwrap().join("\n")
}

#[test]
fn each_breaking_change_is_named() {
    #[rustfmt::skip]
    let changes = [
        ("pub fn f() {}", "pub(crate) fn f() {}", "it::f is gone"),
        ("pub fn f() {}", "pub fn f(a: u8) {}", "it::f with 0 arguments is gone"),
        ("mod m { pub fn f() {} } pub use m::f;", "mod m { pub fn f() {} }", "it::f is gone"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub a: u8, pub b: u8 }", "fields of it::S"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub a: u8, b: u8 }", "fields of it::S"),
        ("pub struct S { pub a: u8, b: u8 }", "pub struct S { b: u8 }", "it::S.a is gone"),
        ("pub enum E { A }", "pub enum E { A, B }", "variants of it::E"),
        ("pub enum E { A }", "#[non_exhaustive] pub enum E { A }", "variants of it::E"),
        ("pub enum E { A(u8) }", "pub enum E { A(u8, u8) }", "fields of it::E::A"),
        ("#[derive(Copy)] pub struct S;", "pub struct S;", "impl Copy for it::S is gone"),
        ("pub trait T {}", "pub trait T { fn f(); }", "required items of it::T"),
        ("pub struct S; mod m { use super::*; impl S { pub fn f() {} } }", "pub struct S;", "it::S::f is gone"),
    ];
    for (release, today, words) in changes {
        let said = verdict(release, today);
        assert!(said.contains(words), "{release} to {today}: {said:?}");
    }
}

#[test]
fn additions_and_moves_break_nothing() {
    let method = "pub struct S; impl S { pub fn f() {} }";
    #[rustfmt::skip]
    let changes = [
        ("pub fn f() {}", "#[deprecated] pub fn f() {} pub fn g() {}"),
        ("pub fn f() {}", "mod f { pub fn f() {} } pub use f::f;"),
        ("pub fn f() {} #[doc(hidden)] pub fn g() {}", "pub fn f() {}"),
        ("pub struct S { a: u8 }", "pub struct S { a: u8, pub b: u8 }"),
        ("#[non_exhaustive] pub enum E { A }", "#[non_exhaustive] pub enum E { A, B }"),
        ("pub trait T {}", "pub trait T { fn f() {} }"),
        (method, "pub struct S; mod m { impl crate::S { pub fn f() {} } }"),
        (method, "mod m { pub struct S; impl S { pub fn f() {} } } pub use m::*;"),
        (method, "pub struct New; impl New { pub fn f() {} } pub type S = New;"),
    ];
    for (release, today) in changes {
        assert_eq!(verdict(release, today), "", "{release} to {today}");
    }
}
