/* What the other scripts share, and the start of each widget when its markup arrives. */
(function () {
  'use strict';

  const SVG = 'http://www.w3.org/2000/svg';

  // Strings among the children become text, so nothing that a user wrote is ever parsed.
  function fill(element, attributes, children) {
    for (const [name, value] of Object.entries(attributes || {})) {
      element.setAttribute(name, value);
    }
    element.append(...children.flat().filter(Boolean));
    return element;
  }

  // Rejects with a sentence for the user.
  async function ask(url, query) {
    let reply;
    try {
      reply = await fetch(url + '?' + new URLSearchParams(query), {
        headers: {'X-Requested-With': 'XMLHttpRequest'}
      });
    } catch (error) {
      throw new Error(gettext('The dashboard does not answer.'));
    }
    if (reply.status === 401) {
      // Horizon then asks the user to log in, and returns here.
      location.reload();
    }
    const body = await reply.json().catch(() => ({error: gettext('the dashboard has failed')}));
    if (body.error) {
      const error = new Error(consnap.format.sentence(body.error));
      throw Object.assign(error, {reason: body.error, status: reply.status});
    }
    return body;
  }

  function localize(root) {
    for (const time of root.querySelectorAll('time[data-consnap-time]')) {
      const instant = consnap.format.pointTime(time.dateTime);
      const style = time.dataset.consnapTime;
      time.title = consnap.format.zoned(instant);
      if (style !== 'ago') {
        time.textContent = style === 'exact' ? time.title : consnap.format.second(instant);
      }
      delete time.dataset.consnapTime;
    }
  }

  function enhance() {
    localize(document);
    for (const element of document.querySelectorAll('[data-consnap-widget]')) {
      const start = consnap.widgets[element.dataset.consnapWidget];
      delete element.dataset.consnapWidget;
      start(element);
    }
  }

  const consnap = horizon.consnap = {
    widgets: {},
    ask: ask,
    localize: localize,
    html: (name, attributes, ...children) =>
      fill(document.createElement(name), attributes, children),
    svg: (name, attributes, ...children) =>
      fill(document.createElementNS(SVG, name), attributes, children),
    parts: root => Object.fromEntries(
      Array.from(root.querySelectorAll('[data-part]'), part => [part.dataset.part, part])
    )
  };

  horizon.addInitFunction(function () {
    enhance();
    // Dialogs, tabs and updated rows all arrive this way.
    $(document).on('ajaxComplete', enhance);
    // Horizon keeps only those rows up to date that came with the page.
    horizon.tabs.addTabLoadFunction(function ($tab) {
      if ($tab.find('.consnap-table tr.warning.ajax-update').length) {
        horizon.datatables.update();
      }
    });
  });
})();
