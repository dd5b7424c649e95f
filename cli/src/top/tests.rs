use std::time::Instant;

use anyhow::anyhow;
use ebb_protocol::control::{Heat, Status, TierStatus};
use ebb_protocol::{CurvePoint, VmDetails};
use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::sample::Sample;
use super::*;
use crate::client::Report;
use crate::sample_vm::{GIB, vm};

/// A host whose VMs each take 500 faults a second, and whose SSD takes 1 MiB.
fn sample(start: Instant, vms: u32, seconds: u64) -> Sample {
    let ssd = TierStatus {
        capacity_bytes: 64 * GIB,
        written_bytes: seconds << 20,
        cleaned_bytes: (seconds << 20) / 5,
        ..TierStatus::default()
    };
    let mut details = VmDetails::default();
    details.needed_bytes = Some(3 * GIB / 2);
    details.curve = [(GIB / 2, 0.6), (GIB, 0.06), (2 * GIB, 0.0)]
        .map(|(bytes, stall)| CurvePoint::new(bytes, stall))
        .into();
    Sample {
        at: start + Duration::from_secs(seconds),
        report: Report {
            details: vec![details; vms as usize],
            status: Status {
                vms: (1..=vms).map(|pid| vm(pid, 500 * seconds)).collect(),
                tiers: [("ssd".into(), ssd)].into(),
                ..Status::default()
            }
            .with_totals(),
            ..Report::default()
        },
        heat: Some(("vm-1".parse().unwrap(), vec![Heat::Warm; 1024])),
    }
}

fn view_of(vms: u32) -> View {
    let (mut view, start) = (View::new(Report::default()), Instant::now());
    (1..4).for_each(|seconds| view.update(Ok(sample(start, vms, seconds))));
    view
}

fn draw(view: &mut View, width: u16, height: u16) -> TestBackend {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view.draw(frame)).unwrap();
    terminal.backend().clone()
}

fn screen(view: &mut View, width: u16, height: u16) -> String {
    draw(view, width, height).to_string()
}

#[test]
fn every_figure_fits_the_smallest_usual_terminal() {
    let screen = screen(&mut view_of(2), 80, 24);
    for part in [
        "> vm-1 ████▒▒▒▒▒▒▒···· ",
        " 25% ",
        "and need 3 GiB",
        "1G  1.5G",
        "██▄▄",
        "▄▁ 2 GiB",
        " 500 ",
        "96 µs",
        "1.2%/5%",
        "Overcommit 4.0×. Saved: ssd 4 GiB.",
        " 1 MiB ",
        "1.3 DWPD ×1.25",
        "of vm-1, 4 MiB a cell",
        &"▆".repeat(80),
    ] {
        assert!(screen.contains(part), "no {part:?} in\n{screen}");
    }
}

#[test]
fn a_long_list_scrolls_to_the_chosen_vm_and_keeps_the_map() {
    let mut view = view_of(100);
    view.move_choice(isize::MAX);
    let screen = screen(&mut view, 80, 24);
    assert!(screen.contains("> vm-100") && !screen.contains("▆▆"));
    assert!(view.focus().is_some_and(|focus| focus.cells >= 4 * 80));
}

#[test]
fn a_lost_daemon_shows_and_its_successor_gives_no_false_rate() {
    let mut view = view_of(1);
    view.update(Err(anyhow!("no daemon answers")));
    assert!(screen(&mut view, 80, 24).contains("no daemon answers"));
    view.update(Ok(sample(Instant::now() + Duration::from_secs(9), 1, 0)));
    let screen = screen(&mut view, 80, 24);
    assert!(!screen.contains("no daemon") && screen.contains(" -   96 µs"));
}

#[test]
fn any_size_of_terminal_can_be_drawn() {
    for vms in [0, 3] {
        for (width, height) in [(0, 0), (1, 1), (20, 5), (79, 9), (500, 200)] {
            let buffer = draw(&mut view_of(vms), width, height).buffer().clone();
            assert_eq!((buffer.area.width, buffer.area.height), (width, height));
        }
    }
}
