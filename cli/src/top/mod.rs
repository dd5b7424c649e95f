//! `ebb top`: the VMs and the tiers, live.

mod curve;
mod glyphs;
mod sample;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};

use self::sample::Sampler;
use self::view::View;
use crate::client::Daemons;

/// How long a new sample may wait to be drawn.
const KEY_WAIT: Duration = Duration::from_millis(100);

pub fn top(socket: Option<PathBuf>) -> Result<()> {
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "`ebb top` needs a terminal; for a script or a pipe, use `ebb status` or `ebb status --json`"
    );
    let view = View::new(Daemons::find(socket.as_deref()).report()?);
    let mut terminal = ratatui::try_init().context("cannot use the terminal")?;
    let outcome = watch(&mut terminal, view, &Sampler::start(socket));
    ratatui::restore();
    outcome
}

fn watch(terminal: &mut DefaultTerminal, mut view: View, sampler: &Sampler) -> Result<()> {
    let mut focus = None;
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        if focus != view.focus() {
            focus = view.focus();
            sampler.look_at(focus.clone());
        }
        loop {
            if event::poll(KEY_WAIT)? {
                match event::read()?.as_key_press_event() {
                    Some(key) if ends_it(key) => return Ok(()),
                    Some(key) => view.move_choice(rows_for(key.code)),
                    None => {}
                }
                break;
            }
            if let Some(sample) = sampler.latest() {
                view.update(sample);
                break;
            }
        }
    }
}

fn ends_it(key: KeyEvent) -> bool {
    let is_interrupt = key.code.is_char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
    is_interrupt || matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
}

fn rows_for(key: KeyCode) -> isize {
    match key {
        KeyCode::Up | KeyCode::Char('k') => -1,
        KeyCode::Down | KeyCode::Char('j') => 1,
        KeyCode::PageUp => -10,
        KeyCode::PageDown => 10,
        KeyCode::Home => isize::MIN,
        KeyCode::End => isize::MAX,
        _ => 0,
    }
}
