function answer = update_cell(url, cell_id, fields, varargin)
%UPDATE_CELL Change some fields of a cell, and keep the others.
%   ANSWER = blindbeam.update_cell(URL, CELL_ID, FIELDS) takes a struct of fields of PUT /cells:
%
%       blindbeam.update_cell(url, 'site', struct('slices', struct('guests', struct('max', 0.2))))
%
%   NaN, which is sent as null, removes a slice or restores a default. A change that would drop the
%   cell's users is refused, unless the name-value pair 'drop_users' is true.

if isnumeric(cell_id)
    cell_id = sprintf('%d', cell_id);
end
query = cell2struct(varargin(2:2:end), varargin(1:2:end), 2);
answer = blindbeam.request(url, 'PATCH', ['/cells/' sprintf('%%%02X', double(char(cell_id)))], query, fields);
end
