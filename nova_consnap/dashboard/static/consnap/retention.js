/* Draws what a retention keeps, from a form's fields or from its choice of a policy. */
(function (consnap) {
  'use strict';

  const {format, html} = consnap;
  const TYPING_MS = 250;

  // The spacing of the marks is logarithmic, for that of the points can differ a millionfold.
  function band(tier, finest) {
    const pitch = 3 + 3.5 * Math.log10(tier.spacing_ms / finest);
    return html('div', {class: 'consnap-band', style: '--pitch: ' + Math.round(pitch) + 'px'});
  }

  function age(tier) {
    return tier.to_age_ms === null
      ? gettext('for ever')
      : interpolate(gettext('for %s'), [format.duration(tier.to_age_ms)]);
  }

  function draw(preview) {
    const finest = preview.tiers[0].spacing_ms;
    const rows = preview.tiers.map(tier => html('li', {},
      html('span', {}, format.tier(tier) + ' ' + age(tier)),
      html('span', {class: 'consnap-reason'}, tier.points !== null && format.points(tier.points))
    ));
    const oldestFirst = preview.tiers.slice().reverse();
    const ends = oldestFirst.map(tier =>
      html('span', {}, tier.to_age_ms === null ? '∞' : format.duration(tier.to_age_ms)));
    const total = preview.points === null
      ? gettext('It grows until the size cap is reached.')
      : interpolate(gettext('About %s in all.'), [format.points(preview.points)]);
    return [
      html('div', {class: 'consnap-bands'}, oldestFirst.map(tier => band(tier, finest))),
      html('div', {class: 'consnap-ages', 'data-now': gettext('now')}, ends),
      html('ul', {}, rows),
      html('p', {}, total)
    ];
  }

  function complain(field, reason) {
    const group = field.closest('.form-group');
    group.querySelectorAll('.help-block').forEach(old => old.remove());
    group.classList.toggle('has-error', Boolean(reason));
    if (reason) {
      group.append(html('span', {class: 'help-block'}, format.sentence(reason)));
    }
  }

  consnap.widgets.retention = function (root) {
    const drawing = consnap.parts(root).drawing;
    const form = root.closest('form');
    const choice = form.querySelector('[data-consnap-policies]');
    const fields = choice ? [] : [form.elements.interval, form.elements.retention];
    let timer, asked = 0;

    async function update(edited) {
      const turn = ++asked;
      const wanted = choice
        ? JSON.parse(choice.dataset.consnapPolicies)[choice.value]
        : Object.fromEntries(fields.map(field => [field.name, field.value]));
      const found = await consnap.ask(root.dataset.url, wanted).catch(error => error);
      if (turn !== asked) {
        return;
      }
      const [, name, reason] = /^(?:preview\.)?(\w+): (.*)/.exec(found.reason) || [];
      for (const field of fields) {
        if (field.name === name || field === edited) {
          complain(field, field.name === name && reason);
        }
      }
      const problem = name ? gettext('Correct the marked field to see it.') : found.message;
      drawing.replaceChildren(...found.tiers ? draw(found) : [html('p', {}, problem)]);
    }

    for (const field of choice ? [choice] : fields) {
      field.addEventListener('input', function () {
        clearTimeout(timer);
        timer = setTimeout(update, choice ? 0 : TYPING_MS, field);
      });
    }
    update();
  };
})(horizon.consnap);
