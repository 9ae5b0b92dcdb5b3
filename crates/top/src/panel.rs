//! Draws titled panels: boxed where there is room, and under a single rule where every line counts.

use ratatui::{
    Frame,
    layout::Rect,
    style::{Style, Stylize},
    text::Line,
    widgets::{Block, BorderType, Borders, Padding},
};
use scaler_monitor::grouped;

use crate::sheet::Sheet;

/// The least size of a screen whose panels are boxed.
const BOXED_FROM: (u16, u16) = (100, 32);

pub(crate) struct Panels<'f, 'b> {
    pub frame: &'f mut Frame<'b>,
    boxed: bool,
    filtering: bool,
}

impl<'f, 'b> Panels<'f, 'b> {
    pub fn new(frame: &'f mut Frame<'b>, filtering: bool) -> Self {
        let Rect { width, height, .. } = frame.area();
        Self { frame, boxed: width >= BOXED_FROM.0 && height >= BOXED_FROM.1, filtering }
    }

    /// The columns to leave between neighbours.
    pub fn gap(&self) -> u16 {
        if self.boxed { 0 } else { 2 }
    }

    /// The height of a panel with this many lines inside, up to `most`.
    pub fn height_for(&self, lines: usize, most: u16) -> u16 {
        lines.min(most.into()) as u16 + if self.boxed { 2 } else { 1 }
    }

    /// What a panel that fills this area has room for.
    pub fn inside(&self, area: Rect) -> Rect {
        self.block().inner(area)
    }

    /// Draws an empty panel, and gives the area inside it.
    pub fn panel(&mut self, area: Rect, title: &str, note: &str) -> Rect {
        let mut block = self.block().title(Line::from(format!(" {title} ")).reset().bold().blue());
        if !note.is_empty() && usize::from(area.width) >= title.len() + note.len() + 6 {
            block = block.title(Line::from(format!(" {note} ")).reset().right_aligned());
        }
        self.frame.render_widget(block, area);
        self.inside(area)
    }

    /// Shows as many of the first rows as fit.
    pub fn sheet(&mut self, area: Rect, sheet: &Sheet) {
        self.scrolled(area, sheet, &mut 0);
    }

    /// Shows rows from `first`, which it holds to what exists. Gives the number of rows that fit.
    pub fn scrolled(&mut self, area: Rect, sheet: &Sheet, first: &mut usize) -> usize {
        let room = self.room(area, sheet);
        *first = (*first).min(sheet.len.saturating_sub(room));
        self.rows(area, sheet, *first, None);
        room
    }

    /// Shows the rows around `selected`, which it holds to what exists. Gives the number of rows that fit.
    pub fn selectable(&mut self, area: Rect, sheet: &Sheet, selected: &mut usize) -> usize {
        let room = self.room(area, sheet);
        *selected = (*selected).min(sheet.len.saturating_sub(1));
        self.rows(area, sheet, (*selected + 1).saturating_sub(room.max(1)), Some(*selected));
        room
    }

    fn rows(&mut self, area: Rect, sheet: &Sheet, first: usize, selected: Option<usize>) {
        let end = sheet.len.min(first + self.room(area, sheet));
        let note = match [first + 1, end, sheet.len].map(|count| grouped(count as u64)) {
            [from, to, all] if first < end && end - first < sheet.len => format!("{from}-{to} of {all}"),
            _ => String::new(),
        };
        let inside = self.panel(area, &sheet.title, &note);
        if sheet.len > 0 {
            self.frame.render_widget(sheet.table(inside.width, first..end, selected), inside);
        } else {
            self.frame.render_widget(if self.filtering { "nothing to show" } else { sheet.when_empty }.dim(), inside);
        }
    }

    fn room(&self, area: Rect, sheet: &Sheet) -> usize {
        self.inside(area).height.saturating_sub(sheet.has_titles().into()).into()
    }

    fn block(&self) -> Block<'static> {
        let block = Block::new().border_style(Style::new().dark_gray()).border_type(BorderType::Rounded);
        if self.boxed {
            block.borders(Borders::ALL).padding(Padding::horizontal(1))
        } else {
            block.borders(Borders::TOP)
        }
    }
}
