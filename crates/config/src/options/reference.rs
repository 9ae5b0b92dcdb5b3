//! Writes the reference of options, `docs/options.md`, from their definitions.

use super::{Definition, syntax::Shape};
use crate::COMPONENTS;

/// Every command's options, in Markdown.
pub fn options_reference() -> String {
    let mut page = String::from(include_str!("reference_introduction.md"));
    for component in COMPONENTS {
        page += &format!("\n## `{}`\n\n{} Section: `{}`.\n", component.command, component.about, component.header());
        page += &table(&(component.options)());
        for manager_type in component.types {
            page += &format!("\n### Type `{}`\n\n{}\n", manager_type.name, manager_type.about);
            page += &table(&(manager_type.options)());
        }
    }
    page
}

fn table(definitions: &[Definition]) -> String {
    let rows: String = definitions.iter().map(row).collect();
    format!("\n| Key | Command line | Default | Meaning |\n|---|---|---|---|\n{rows}")
}

fn row(definition: &Definition) -> String {
    let code = |text: &str| format!("`{text}`");
    let keys: Vec<_> = [definition.key].iter().chain(&definition.aliases).map(|key| code(key)).collect();
    let flag = match definition.shape {
        _ if definition.positional => definition.flag(),
        Shape::Switch => definition.flag(),
        Shape::List => format!("{} {}...", definition.flag(), definition.value_name),
        _ => format!("{} {}", definition.flag(), definition.value_name),
    };
    let shorts = definition.shorts.iter().map(|short| format!("-{short}"));
    let flags: Vec<_> = [flag].into_iter().chain(shorts).map(|flag| code(&flag)).collect();
    let mut meaning = definition.help.clone();
    if !definition.choices.is_empty() {
        let choices: Vec<_> = definition.choices.iter().map(|choice| code(choice)).collect();
        meaning += &format!(" Choices: {}.", choices.join(", "));
    }
    let cells = [keys.join(", "), flags.join(", "), definition.default.unwrap_or_default().into(), meaning];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}
