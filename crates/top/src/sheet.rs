//! A table whose rows are made on demand, so that drawing costs the same for ten rows as for ten thousand.

use ratatui::{
    layout::{Alignment, Constraint, Layout, Rect},
    style::Stylize,
    text::{Line, Span},
    widgets::{Row, Table},
};
use scaler_protocol::printable;

/// From this width, columns are two cells apart.
const ROOMY_WIDTH: u16 = 110;

#[derive(Clone)]
pub(crate) struct Column {
    pub title: String,
    pub alignment: Alignment,
    width: Constraint,
    /// The narrowest table that has room for it.
    from_width: u16,
}

impl Column {
    /// Text, which takes this share of the spare width.
    pub fn text(title: &str, share: u16) -> Self {
        Self { title: title.into(), alignment: Alignment::Left, width: Constraint::Fill(share), from_width: 0 }
    }

    pub fn fixed(title: &str, width: u16) -> Self {
        Self { width: Constraint::Length(width), ..Self::text(title, 0) }
    }

    pub fn number(title: &str, width: u16) -> Self {
        Self { alignment: Alignment::Right, ..Self::fixed(title, width) }
    }

    /// Leaves it out of tables narrower than this.
    pub fn needing(self, from_width: u16) -> Self {
        Self { from_width, ..self }
    }
}

pub(crate) struct Sheet<'a> {
    pub title: String,
    /// If none has a title, there is no row of titles.
    pub columns: Vec<Column>,
    pub len: usize,
    /// What to say when there are no rows.
    pub when_empty: &'static str,
    row: Box<dyn Fn(usize) -> Vec<Line<'static>> + 'a>,
}

impl<'a> Sheet<'a> {
    pub fn new<T: 'a>(
        title: &str,
        columns: impl Into<Vec<Column>>,
        items: impl IntoIterator<Item = T>,
        row: impl Fn(&T) -> Vec<Line<'static>> + 'a,
    ) -> Self {
        let items = Vec::from_iter(items);
        let len = items.len();
        let row = Box::new(move |index| row(&items[index]));
        Self { title: title.into(), columns: columns.into(), len, when_empty: "none", row }
    }

    pub fn or_say(self, when_empty: &'static str) -> Self {
        Self { when_empty, ..self }
    }

    /// Its cells, as text that is safe for a terminal.
    pub fn row(&self, index: usize) -> Vec<Line<'static>> {
        let mut cells = (self.row)(index);
        for span in cells.iter_mut().flat_map(|cell| &mut cell.spans) {
            span.content = printable(&span.content).into();
        }
        cells
    }

    pub fn has_titles(&self) -> bool {
        self.columns.iter().any(|column| !column.title.is_empty())
    }

    /// The lines that it would take to show it all.
    pub fn height(&self) -> usize {
        if self.len == 0 { 1 } else { self.len + usize::from(self.has_titles()) }
    }

    pub fn table(&self, width: u16, rows: impl Iterator<Item = usize>, selected: Option<usize>) -> Table<'static> {
        let gap = if width >= ROOMY_WIDTH { 2 } else { 1 };
        let fits = |column: &&Column| width >= column.from_width;
        let layout = Layout::horizontal(self.columns.iter().filter(fits).map(|column| column.width)).spacing(gap);
        let widths = Vec::from_iter(layout.split(Rect::new(0, 0, width, 1)).iter().map(|area| area.width));
        let fitted = |cells: Vec<Line<'static>>| {
            let shown = self.columns.iter().zip(cells).filter(|(column, _)| fits(column)).zip(&widths);
            Row::new(shown.map(|((column, cell), width)| elided(cell, *width).alignment(column.alignment)))
        };
        let rows = rows.map(|index| match fitted(self.row(index)) {
            row if selected == Some(index) => row.reversed(),
            row => row,
        });
        let table = Table::new(rows, widths.clone()).column_spacing(gap);
        let titles = self.columns.iter().map(|column| column.title.clone().into()).collect();
        if self.has_titles() { table.header(fitted(titles).bold()) } else { table }
    }
}

/// Drops the middle of text that is too long, since names often differ only at their ends.
fn elided(mut cell: Line<'static>, width: u16) -> Line<'static> {
    if let [span] = &mut cell.spans[..]
        && span.width() > width.into()
    {
        let room = usize::from(width.saturating_sub(1));
        let start: String = within(span.content.chars(), room - room / 3).collect();
        let end: String = within(span.content.chars().rev(), room / 3).collect();
        span.content = format!("{start}…{}", String::from_iter(end.chars().rev())).into();
    }
    cell
}

/// The leading characters that fit in this many cells.
pub(crate) fn within(characters: impl Iterator<Item = char>, cells: usize) -> impl Iterator<Item = char> {
    characters.scan(cells, |room, character| {
        *room = room.checked_sub(Span::raw(&*character.encode_utf8(&mut [0; 4])).width())?;
        Some(character)
    })
}

/// A cell of plain text. Unlike `Line::from`, it keeps line breaks, so that they can be shown as escapes.
pub(crate) fn cell(text: impl Into<String>) -> Line<'static> {
    Span::raw(text.into()).into()
}
